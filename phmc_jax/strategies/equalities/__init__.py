"""Sample in the coordinates of the plane or the simplex that equality constraints leave."""
