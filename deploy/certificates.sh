#!/bin/sh
# Make a cluster's TLS files in a new folder: ca.pem, and member.pem, which holds a certificate and its key.
# Whoever has member.pem can run code on the cluster. The authority's key is not kept.
set -eu
umask 077
mkdir "${1:?usage: certificates.sh FOLDER}"
cd "$1"
trap 'rm -f ca.key ca.srl member.key member.csr member.ext' EXIT

openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ca.key -out ca.pem -days 825 -subj "/CN=dvq authority" \
    -addext "keyUsage=critical,keyCertSign" 2>/dev/null
openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout member.key -out member.csr -subj "/CN=dvq member" 2>/dev/null
printf 'extendedKeyUsage=serverAuth,clientAuth\nauthorityKeyIdentifier=keyid\n' > member.ext
openssl x509 -req -in member.csr -CA ca.pem -CAkey ca.key -CAcreateserial -days 825 -extfile member.ext \
    -out member.pem 2>/dev/null
cat member.key >> member.pem
echo "Wrote $1/ca.pem and $1/member.pem"
