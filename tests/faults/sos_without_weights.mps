* Right result: -4, as in Gurobi 14 and CPLEX 22.2.
NAME t
ROWS
 N obj
 G c
COLUMNS
 x obj -1 c 1
 y obj -2 c 1
 z obj -3 c 1
RHS
 rhs c 0
BOUNDS
 UP b x 1
 UP b y 1
 UP b z 1
SOS
 S2
    z
    x
    y
ENDATA
