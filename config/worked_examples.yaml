# The numbers that the papers print for real data, with their trailing zeros. The data are in data/.
examples:
  - source: Lecture notes
    data: spatial
    statistic: var_mle(a)
    printed:
      estimate: 171.5340
      bias: -6.861361
      corrected: 178.3954
      se: 45.02537
      normal interval round estimate: [83.28592, 259.78213]
      normal interval round corrected: [90.14728, 266.64349]
  - source: Lecture notes
    data: spatial
    statistic: var_mle(b)
    printed:
      estimate: 109.4098
      bias: -4.376391
      corrected: 113.7862
      se: 22.26572
      normal interval round estimate: [65.76976, 153.04976]
      normal interval round corrected: [70.14615, 157.42616]
  - source: Lecture notes
    data: cities
    statistic: mean(x) / mean(u)
    printed:
      estimate: 1.520312
      se: 0.194791
      corrected: 1.482025
      replicates: [1.653386, 1.588665, 1.561313, 1.546638, 1.516892, 1.509121, 1.510638, 1.499190, 1.413115, 1.446708]
      pseudovalues:
        [0.3226469, 0.9051360, 1.1513115, 1.2833853, 1.5510980, 1.6210354, 1.6073803, 1.7104184, 2.4850922, 2.1827488]
  - source: Lecture notes
    data: blood_flow
    statistic: mean(V1)
    printed:
      estimate: 258.4444
      se: 50.25936
      corrected: 258.4444
      replicates: [276.375, 269.500, 273.000, 273.500, 255.750, 232.000, 230.750, 273.125, 242.000]
      pseudovalues: [115, 170, 142, 138, 280, 470, 480, 141, 390]
  - source: Lecture notes
    data: blood_flow
    statistic: correlation
    printed:
      estimate: 0.9448479
      corrected: 0.9455655
      se: 0.04085297
      # The notes' replicates and pseudo-values of the correlation are left out: their seventh decimal is noise.
      # docs/reproduction.md has the details.

  - &grass {source: Boos and Osborne, data: centipede_grass, by: planting, statistic: cv, printed: {f: 2.20, pvalue: 0.14}}
  - {<<: *grass, group: seed, statistic: mean, printed: {estimate: 24.1}}
  - {<<: *grass, group: seed, statistic: sd, printed: {estimate: 33.4}}
  - {<<: *grass, group: seed, printed: {estimate: 1.38, se: 0.34}}
  - {<<: *grass, group: sprig, statistic: mean, printed: {estimate: 43.0}}
  - {<<: *grass, group: sprig, statistic: sd, printed: {estimate: 23.2}}
  - {<<: *grass, group: sprig, printed: {estimate: 0.54, se: 0.16}}
  - {<<: *grass, group: combo, statistic: mean, printed: {estimate: 22.5}}
  - {<<: *grass, group: combo, statistic: sd, printed: {estimate: 19.4}}
  - {<<: *grass, group: combo, printed: {estimate: 0.86, se: 0.24}}

  - &queues
    source: Aguirre and Cruz
    data: queues
    by: queue
    group: single
    statistic: sd_mle
    printed:
      t interval round corrected: [0.3537179, 0.6081586]
      exact normal interval: [0.3278761, 0.8702288]
  - <<: *queues
    group: separate
    printed:
      t interval round corrected: [1.096171, 2.618754]
      exact normal interval: [1.252981, 3.325585]
