# np-torch fit --config configs/breast_cancer.yaml
# Miss at most 5% of malignant tumours. The table is small, so every row is tested, by cross-validation.
data:
  source: breast_cancer
  label: diagnosis
  protected: malignant
  test_folds: 5
model:
  alpha: 0.05
  delta: 0.05
