"""Pure transitions on a model's posterior. `gibbs` and `collapsed` each offer three functions:

- `prepare(model, …)` works out, once and on the host, a plan: a pytree that holds the model.
- `start(plan, …)` gives over-dispersed states, with chains on the first axis.
- `step(key, state, plan)` gives one chain's next state and an `Info`. It can be `scan`ned and `vmap`ped.

Every state has `covariances` and `effects`, in the model's scaled units.
"""
