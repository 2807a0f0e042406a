# Every form of reference.
db: &db
  password: kaon:[0].db.password
  port: kaon:[0].db.port|number
  hosts: ["kaon:[0].db.hosts[0]|boolean", "kaon:[0].db.hosts[1]"]
  since: kaon:[0].db.since|date
copy:
  <<: *db
---
apiVersion: v1
kind: Secret
metadata:
  name: "kaon:kaon:latest|literal"
data:
  tls.key: kaon:[1].data.tls\.key|base64
