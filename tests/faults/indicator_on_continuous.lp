\ Right result: -5, as in CPLEX 22.2, which makes z binary. Gurobi 14 gives -13, at z = 2.
\ LP format - for model browsing. Use MPS format to capture full model detail.
Minimize
  x + 0 y - 9 z + 0 b + 0 c
Subject To
 GC0: z = 1 -> x >= 4
Bounds
\ Note: variable lower bounds are 0 unless specified otherwise
 -4 <= x <= 5
 -30 <= y <= 30
 -3 <= z <= 2
Binaries
 b c
End
