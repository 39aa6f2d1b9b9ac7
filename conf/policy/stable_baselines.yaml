# A trained model of Stable-Baselines3, for task=estimate and task=reach.
name: stable_baselines
file: ???
algorithm: PPO
