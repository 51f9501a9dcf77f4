"""What the solvers are built from.

| module | job |
|---|---|
| `arrays`, `laws`, `processes`, `logs`, `schedules` | what a kernel takes and fills |
| `measures`, `variances` | from sums over states to measures |
| `rescaling`, `precision`, `scaled` | numbers beyond the range of doubles |
| `gth`, `binomial` | elimination with no subtraction; binomial and Poisson tails |
| `simd`, `jit` | explicit vectors; and how a kernel is interpreted, compiled and cached |
| `heartbeat` | the lock between processes, for the cache of kernels and for runs |
"""
