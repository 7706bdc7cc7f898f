"""How programs run: compiling, sparse differentiation, threads and devices, random streams."""
