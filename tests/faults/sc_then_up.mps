* Gurobi 14 gives -5 and CPLEX refuses the file. Right result: -5, or a refusal.
NAME t
ROWS
 N obj
 G c
COLUMNS
 x obj -1 c 1
RHS
 rhs c 1
BOUNDS
 LO b x 2
 SC b x 5
 UP b x 9
ENDATA
