# The whole change to the project: python project.py fit --config np.yaml
trainer:
  callbacks:
    - class_path: np_torch.NPCallback
      init_args:
        alpha: 0.05
        delta: 0.05
        protected_class: 1
        # The training rows are augmented, so held-out rows are read from this attribute of the DataModule.
        eval_dataset: plain_train_set
