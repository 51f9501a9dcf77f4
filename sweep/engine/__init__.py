"""From a request to a labelled dataset: check it, cut it into blocks, and run the kernels."""
