# Made by `make crds` from the models in krausen_operator.
- apiGroups: [krausen.dev]
  resources: [optimalcontroljobs, fitjobs, studyjobs, solverpools]
  verbs: [create, update, patch, delete, deletecollection]
