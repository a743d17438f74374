# Each committed message of a topic becomes one row, exactly once.
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: clicks-topic
  namespace: changes
spec:
  store: bus
  topic: clicks
  schema:
    - {name: page, type: string}
    - {name: at, type: timestamp}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: clicks
  namespace: changes
spec:
  store: reports
  table: public.clicks
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: load-clicks
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: clicks-topic}]
  outputs: [{dataset: clicks}]
  mode: streaming
