\ Right result: 0.8, as in Gurobi 14, which holds s at 0.
\ LP format - for model browsing. Use MPS format to capture full model detail.
Minimize
  y + 0 z + 0 b + 0 c + 0.01 s
Subject To
 R0: x - s = -0.8
Bounds
\ Note: variable lower bounds are 0 unless specified otherwise
 -4 <= x <= 5
 -30 <= y <= 30
 -3 <= z <= 2
 2 <= s <= 0
Binaries
 b c
Semi-continuous
 s
General Constraints
 GC0: y = ABS ( x )
End
