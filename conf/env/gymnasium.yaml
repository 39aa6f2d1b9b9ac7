# A Gymnasium task. Further keys go to gymnasium.make.
name: gymnasium
id: ???
get_state: null
set_state: null
time_limit: null
targets: null
score: null
