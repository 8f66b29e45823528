module circles
  use constants
  implicit none
contains
  real function circle(radius)
    real, intent(in) :: radius
    circle = pi * radius**2
  end function
end module
