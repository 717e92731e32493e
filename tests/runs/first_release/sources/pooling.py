def standard_error(size):
    return size**-0.5
