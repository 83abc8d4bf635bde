"""The paper's variants that the kernels leave out: reflection at walls, and full mass and friction matrices."""
