"""From a graph to LLVM text. Nothing here knows of JAX."""
