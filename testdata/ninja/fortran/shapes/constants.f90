module constants
  implicit none
  real, parameter :: pi = 3.14159
end module
