"""The models. Each file states a chain as its moves and rewards, and names its fast solver.

The statement is the model. `solvers.chains.statement` says how to read one, and the general solver
can solve it from that alone. The file's `solve` is an accelerator, which must give the same
answers. It also gives what a statement does not reach: N = inf, and the law of a customer's delay.
The file's `follow` takes the statement itself through time.

`tree` is a network of unlimited buffers and not a chain of levels, so it has no statement.
"""
