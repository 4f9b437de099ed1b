"""Changes of coordinates, in which a posterior is easier to sample than in its own."""
