"""Vector arithmetic for the kernels. It knows no statistics."""
