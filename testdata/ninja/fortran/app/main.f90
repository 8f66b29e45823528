program areas
  use rings
  implicit none
  print '(a, f0.2)', 'ring ', ring(2.0, 1.0)
end program
