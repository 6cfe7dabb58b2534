"""The few kernels that the solvers need, once per kind of device."""
