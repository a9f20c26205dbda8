"""Our own Warp kernels, which do in one launch or inside a graph what would take torch many."""
