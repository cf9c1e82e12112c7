format_version: 1
base:
  data.dataset: mnist-sample
  data.num_nodes: 2
  rounds: 1
  model.network: cnn
  model.network.channels: 1
variants:
  fade-aware:
    design: FadeAware
  ideal:
    aggregator: IdealDownlink
seeds:
- 0
