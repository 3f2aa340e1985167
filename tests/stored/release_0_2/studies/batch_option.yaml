title: A function whose option is called batch
replicates: 20
grid: {n: [12, 24]}
generate: methods.py:draw
truth: 1
methods:
  batch_means: {use: methods.py:batch_means, batch: 3}
summaries: [bias, coverage]
