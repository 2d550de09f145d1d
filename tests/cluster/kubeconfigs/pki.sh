#!/bin/sh
# Makes, in the current folder, the certificates that kubeconfigs.yaml names.
set -eu
key() { openssl genpkey -algorithm "$2" ${3:+-pkeyopt "$3"} -out "$1.key" 2>/dev/null; }
root() { openssl req -x509 -key "$1.key" -subj "/CN=$1" -days 2 -addext basicConstraints=critical,CA:TRUE ${2:+-addext "$2"} -out "$1.crt"; }
# sign NAME AUTHORITY [EXTENSION]
sign() {
  echo "${3:-basicConstraints=CA:FALSE}" > extension
  openssl req -new -key "$1.key" -subj "/CN=$1" |
    openssl x509 -req -CA "$2.crt" -CAkey "$2.key" -set_serial 1 -days 2 -extfile extension -out "$1.crt" 2>/dev/null
}
curve=ec_paramgen_curve
key ca EC $curve:P-256 && root ca
key rsa RSA rsa_keygen_bits:2048 && sign rsa ca
openssl pkey -in rsa.key -traditional -out rsa-pkcs1.key
key ed ED25519 && sign ed ca
for bits in 256 384 521; do key p$bits EC $curve:P-$bits && sign p$bits ca; done
openssl pkey -in p521.key -traditional -out p521-sec1.key
cat p256.crt p256.key > both.pem

key v1 EC $curve:P-256
openssl req -new -x509v1 -config /dev/null -key v1.key -subj /CN=v1 -CA ca.crt -CAkey ca.key -days 2 -out v1.crt 2>/dev/null ||
  openssl req -new -key v1.key -subj /CN=v1 | openssl x509 -req -CA ca.crt -CAkey ca.key -set_serial 1 -days 2 -out v1.crt
openssl x509 -in v1.crt -text -noout | grep -q 'Version: 1'

key signed EC $curve:P-256 && sign signed ca subjectAltName=DNS:signed.localhost
key own EC $curve:P-256 && root own subjectAltName=DNS:own.localhost
key ca521 EC $curve:P-521 && root ca521
key wide EC $curve:P-521 && sign wide ca521 subjectAltName=DNS:wide.localhost
cat ca521.crt ca.crt > bundle.crt

# Servers that only a lax client would trust. `host NAME AUTHORITY` makes one, which sends that authority along.
host() { key "$1" EC $curve:P-256 && sign "$1" "$2" "subjectAltName=DNS:$1.localhost" && cat "$2.crt" >> "$1.crt"; }
# authority NAME SIGNER EXTENSION
authority() { key "$1" EC $curve:P-256 && sign "$1" "$2" "$(printf 'basicConstraints=critical,CA:TRUE\n%s' "$3")"; }
host impostor signed
key old EC $curve:P-256 && root old && cp old.crt renewed.crt && host stale old
openssl x509 -in renewed.crt -signkey old.key -days -1 -out old.crt 2>/dev/null
cat old.crt renewed.crt > old-and-renewed.crt
authority no-signer ca keyUsage=digitalSignature && host unsigned no-signer
authority for-clients ca extendedKeyUsage=clientAuth && host misused for-clients
authority odd ca 1.2.3.4=critical,ASN1:NULL && host strange odd
key short EC $curve:P-256 && sign short ca basicConstraints=critical,CA:TRUE,pathlen:0
authority middle short keyUsage=keyCertSign && host deep middle
key client EC $curve:P-256
sign client ca "$(printf 'basicConstraints=critical,CA:TRUE\nextendedKeyUsage=clientAuth\nsubjectAltName=DNS:client.localhost')"
