# Every form of reference.
db: &db
  password: "pa$$word: \"no\""
  port: 0755
  hosts: [no, "tls|text"]
  since: 2001-01-01
copy:
  <<: *db
---
apiVersion: v1
kind: Secret
metadata:
  name: "kaon:latest"
data:
  tls.key: "AP8="
