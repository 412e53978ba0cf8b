# A cut posterior, from someone else's draws.
model: second.py:model
upstream: first.csv
hyperparameters: {b.width: "LogUniform(0.5, 2)"}
claims: ["b > 0"]
