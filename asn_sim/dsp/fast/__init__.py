"""The tuned kernels. Each says which plain function of `dsp` it equals, as tests confirm."""
