"""Sample a horseshoe prior as a scale mixture of normals.

Each coefficient is normal with the sd τ·λ. τ is the *global* scale, and each coefficient has a
*local* scale of its own. With the scales integrated out the prior has a pole at zero, which no
leapfrog step resolves. So the chains hold the scales too, and move the two in turn.
"""
