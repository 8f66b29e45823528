module rings
  use circles
  implicit none
contains
  real function ring(outer, inner)
    real, intent(in) :: outer, inner
    ring = circle(outer) - circle(inner)
  end function
end module
