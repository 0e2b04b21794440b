"""The compiled engine: tiles of subjects, kernels, and their buffers."""
