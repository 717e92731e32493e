"""A prior from earlier studies: their hierarchical model, and a mixture for the new one."""
