apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: shop-orders-csv
  namespace: analytics
spec:
  store: lake-raw
  prefix: exports/
  format: csv
  classification: internal
