"""Fourier transforms, coils, operators, regularisers and solvers."""
