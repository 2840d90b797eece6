"""How a belief holds its uncertainty: as a covariance, or as a factor of one."""
