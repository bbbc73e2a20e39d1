\ Five circles in a square of side 1.1. The first row adds up to a number that doubles miss.
\ # expect: 0.22781746
Maximize
 obj: r
Subject To
 small: 0.1 r + 0.2 r <= 0.33
 x1 - r >= 0
 x1 + r <= 1.1
 y1 - r >= 0
 y1 + r <= 1.1
 x1 - x2 <= 0
 [ x1^2 - 2 x1 * x2 + x2^2 + y1^2 - 2 y1 * y2 + y2^2 - 4 r^2 ] >= 0
 [ x1^2 - 2 x1 * x3 + x3^2 + y1^2 - 2 y1 * y3 + y3^2 - 4 r^2 ] >= 0
 [ x1^2 - 2 x1 * x4 + x4^2 + y1^2 - 2 y1 * y4 + y4^2 - 4 r^2 ] >= 0
 [ x1^2 - 2 x1 * x5 + x5^2 + y1^2 - 2 y1 * y5 + y5^2 - 4 r^2 ] >= 0
 x2 - r >= 0
 x2 + r <= 1.1
 y2 - r >= 0
 y2 + r <= 1.1
 x2 - x3 <= 0
 [ x2^2 - 2 x2 * x3 + x3^2 + y2^2 - 2 y2 * y3 + y3^2 - 4 r^2 ] >= 0
 [ x2^2 - 2 x2 * x4 + x4^2 + y2^2 - 2 y2 * y4 + y4^2 - 4 r^2 ] >= 0
 [ x2^2 - 2 x2 * x5 + x5^2 + y2^2 - 2 y2 * y5 + y5^2 - 4 r^2 ] >= 0
 x3 - r >= 0
 x3 + r <= 1.1
 y3 - r >= 0
 y3 + r <= 1.1
 x3 - x4 <= 0
 [ x3^2 - 2 x3 * x4 + x4^2 + y3^2 - 2 y3 * y4 + y4^2 - 4 r^2 ] >= 0
 [ x3^2 - 2 x3 * x5 + x5^2 + y3^2 - 2 y3 * y5 + y5^2 - 4 r^2 ] >= 0
 x4 - r >= 0
 x4 + r <= 1.1
 y4 - r >= 0
 y4 + r <= 1.1
 x4 - x5 <= 0
 [ x4^2 - 2 x4 * x5 + x5^2 + y4^2 - 2 y4 * y5 + y5^2 - 4 r^2 ] >= 0
 x5 - r >= 0
 x5 + r <= 1.1
 y5 - r >= 0
 y5 + r <= 1.1
End
