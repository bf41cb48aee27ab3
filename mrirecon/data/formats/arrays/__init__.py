"""Files of bare arrays: BART, MATLAB, NumPy and generic HDF5."""
