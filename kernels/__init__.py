"""The numerical core: arrays in, arrays out. It knows no labels, files or Dask.

| folder | holds |
|---|---|
| `models` | each model's chain, as plain moves and rewards. Start here |
| `solvers` | the general solver of any such chain, and the fast ones that accelerate some |
| `replay` | queues on recorded traces, and servers on logs of requests |
| `simulation` | simulators, which share no code with the solvers, so that they can check them |
| `search` | `find`, which asks a kernel about candidates until they meet targets |
| `machinery` | what all of those are built from. `machinery.arrays` says how a kernel is called |
"""
