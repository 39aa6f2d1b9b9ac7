task: evaluate
env:
  name: gamblers_ruin
  size: 20
  win_probability: 0.51
policy:
  name: auto
estimator:
  name: auto
critic:
  name: auto
learner:
  name: auto
rel_error: 0.05
max_seconds: null
max_events: null
seed: 0
backend: auto
device: cpu
threads: 1
resume: null
experiment: null
horizon: null
sensitivities: false
