# Norway's signups, with hashed emails: as Parquet by day, and as a table of every version.
# Before you remove it, run: kubectl dk reset signup-versions
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: signups
  namespace: changes
spec:
  store: shop
  table: public.signups
  where: country = 'NO'
  schema:
    - {name: id, type: integer}
    - {name: country, type: string}
    - {name: email, type: string, pii: true}
    - {name: plan, type: string}
    - {name: signed_up_at, type: timestamptz}
  classification: confidential
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: signups-by-day
  namespace: changes
spec:
  store: lake
  prefix: by-day/
  partitionBy: [day]
  schema:
    - {name: id, type: integer}
    - {name: email, type: string, mask: hash}
    - {name: plan, type: string}
    - {name: day, type: date, expr: "CAST(signed_up_at AT TIME ZONE 'Europe/Oslo' AS date)"}
  classification: confidential
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: signup-versions
  namespace: changes
spec:
  store: reports
  table: signup_versions
  history: scd2
  schema:
    - {name: id, type: integer}
    - {name: email, type: string, mask: hash}
    - {name: plan, type: string}
  classification: confidential
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: signups-by-day
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: signups}]
  outputs: [{dataset: signups-by-day}]
  env:
    - name: HASH_KEY
      valueFrom: {secretKeyRef: {name: hashing, key: key}}
  cloudquery:
    hashKey: ${HASH_KEY}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: signup-versions
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: signups}]
  outputs: [{dataset: signup-versions}]
  trigger:
    policy: schedule
    schedule: {cron: "*/10 * * * *"}
  env:
    - name: HASH_KEY
      valueFrom: {secretKeyRef: {name: hashing, key: key}}
  cloudquery:
    replication: logical
    hashKey: ${HASH_KEY}
