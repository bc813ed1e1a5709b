"""Many feeders: send them to other computers, cut a large one up, and join a substation's."""
