title: The sample size of a z test
replicates: 1000
solve: {for: n, between: [2, 40], summary: rejection, equals: 0.8}
generate: methods.py:draw
methods: {z_test: methods.py:z_test}
summaries: [rejection]
