"""Sample a horseshoe prior as a scale mixture of normals."""
