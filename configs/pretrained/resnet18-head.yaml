# A new head for Fashion-MNIST on a frozen ResNet-18 that was trained on ImageNet.
data:
  dataset: fashion-mnist
  validation: 0.007  # Tests on 420 held-out images, since twenty replicas on 10,000 are slow.
  partition: iid
  batch_size: 8
model:
  network: image_classifier
  network.base: timm/resnet18.a1_in1k
  network.freeze_body: true
  network.image_size: 64
  optimizer: adam
  lr: 0.005
rounds: 30
test_every: 30
