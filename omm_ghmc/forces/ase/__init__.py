"""An ASE calculator as the function of a PythonForce. ASE is optional, and is imported only when a calculator runs."""
