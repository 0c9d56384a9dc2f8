# np-torch fit --config configs/thyroid.yaml --data.source thyroid.csv
# Three ordered diagnoses: Quinlan's thyroid data (UCI, doi:10.24432/C5D010, CC BY 4.0), ann-train.data and
# ann-test.data as one table, under a header whose last name is "class". Class 3 is the healthy one.
data:
  source: thyroid.csv
  label: class
  protected: [1, 2]
  drop_repeats: true
model:
  alphas: [0.05, 0.05] # of class 1 labelled 2 or 3, and of class 2 labelled 3
  delta: 0.05
