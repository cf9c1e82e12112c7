# DistilBERT with LoRA tells four topics apart. First run: python examples/fortunes.py
data:
  dataset: fortunes.csv
  text: text
  label: topic
  max_tokens: 24
  test_share: 0.05
  partition: iid
  batch_size: 4
model:
  network: text_classifier
  network.base: distilbert/distilbert-base-uncased
  network.lora_rank: 4
  network.lora_targets: [q_lin, v_lin]
  optimizer: adam
  lr: 0.002
rounds: 15
test_every: 15
