rate: 1e-3
size: 4
