apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: shop-orders
  namespace: analytics
spec:
  store: shop
  table: public.orders
  classification: internal
