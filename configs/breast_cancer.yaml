# np-torch fit --config configs/breast_cancer.yaml
# The same run as `np-torch fit --data.source breast_cancer`: miss at most 5% of malignant tumours.
data:
  source: breast_cancer
  label: diagnosis
  protected: malignant
model:
  alpha: 0.05
  delta: 0.05
