"""The kernels that compute coordinates and their gradients, from the tables that `coordinates` builds."""
