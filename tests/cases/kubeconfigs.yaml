# Each case is put to kubectl and to sad. `is` gives the user and the namespace that both must come to, or `allowed`, or
# `refused:` and words of sad's error. `cluster`, `user`, `context` and `config` are merged into a kubeconfig that works,
# which is the file `config`. $NAME is filled in by the test, and `data:FILE` stands for that file in base64.
- {name: a token, is: $ACCOUNT default}
- {name: the context's namespace, context: {namespace: shop}, is: $ACCOUNT shop}
- {name: a namespace flag, context: {namespace: shop}, flags: -n other, is: $ACCOUNT other}
- {name: a missing file in the list, env: {KUBECONFIG: '$DIR/none::$DIR/config'}, is: $ACCOUNT default}
- {name: a missing file that is named, flags: --kubeconfig $DIR/none, is: 'refused: No such file'}
- {name: an empty file in the list, files: {empty: ''}, env: {KUBECONFIG: '$DIR/empty:$DIR/config'}, is: $ACCOUNT default}
- {name: a broken file in the list, files: {bad: 'a: ['}, env: {KUBECONFIG: '$DIR/config:$DIR/bad'}, is: 'refused: not valid YAML'}
- name: the first file wins
  files: {first: '{contexts: [{name: main, context: {cluster: main, user: main, namespace: first}}]}'}
  env: {KUBECONFIG: '$DIR/first:$DIR/config'}
  is: $ACCOUNT first
- name: paths are relative to their own file
  files: {sub/first: '{users: [{name: main, user: {client-certificate: ../p256.crt, client-key: ../p256.key}}]}'}
  env: {KUBECONFIG: '$DIR/sub/first:$DIR/config'}
  is: p256 default
- name: the home folder
  files: {home/.kube/config: '{current-context: c, contexts: [{name: c, context: {cluster: c, user: c}}], users: [{name: c, user: {token: $TOKEN}}], clusters: [{name: c, cluster: {server: "$SERVER", insecure-skip-tls-verify: true}}]}'}
  env: {KUBECONFIG: '', HOME: $DIR/home}
  is: $ACCOUNT default
- name: a key that is there twice
  files: {first: "current-context: none\ncurrent-context: main\nusers: null\n"}
  env: {KUBECONFIG: '$DIR/first:$DIR/config'}
  is: $ACCOUNT default
- {name: a name that is there twice, config: {users: [{name: main}, {name: main}]}, is: 'refused: there twice'}
- {name: unknown fields, config: {colour: red}, cluster: {colour: red, disable-compression: true}, is: $ACCOUNT default}
- {name: a context flag, config: {current-context: none}, flags: --context main, is: $ACCOUNT default}
- {name: a missing context, flags: --context none, is: 'refused: has no context'}
- {name: a missing current context, config: {current-context: none}, is: 'refused: has no context'}

- {name: a slash after the server, cluster: {server: $SERVER/}, is: $ACCOUNT default}
- {name: a scheme in capitals, cluster: {server: 'HTTPS://127.0.0.1:$PORT'}, is: $ACCOUNT default}
- {name: no scheme, cluster: {server: '127.0.0.1:$PORT'}, is: "refused: start the kubeconfig's server with https://"}
- {name: no scheme and a path, cluster: {server: '127.0.0.1:$PORT/k8s'}, is: 'refused: is not an address'}
- {name: no scheme before plain HTTP, cluster: {server: $PLAIN}, is: allowed}
- {name: a port that is none, cluster: {server: 'https://127.0.0.1:x'}, is: 'refused: is not an address'}
- {name: a server flag, cluster: {server: 'https://127.0.0.1:1', tls-server-name: own.localhost}, flags: --server $SERVER, is: $ACCOUNT default}

- {name: the authority as data, cluster: {certificate-authority: null, certificate-authority-data: 'data:tls.crt'}, is: $ACCOUNT default}
- {name: the authority twice, cluster: {certificate-authority-data: 'data:tls.crt'}, is: 'refused: remove one'}
- {name: another authority, cluster: {certificate-authority: ca.crt}, is: 'refused: is not trusted'}
- {name: no authority, cluster: {certificate-authority: null}, is: 'refused: is not trusted'}
- {name: the system's authorities, cluster: {certificate-authority: null}, env: {SSL_CERT_FILE: $DIR/tls.crt}, is: $ACCOUNT default}
- {name: no verification, cluster: {certificate-authority: null, insecure-skip-tls-verify: true}, is: $ACCOUNT default}
- {name: no verification and an authority, cluster: {insecure-skip-tls-verify: true}, is: 'refused: remove one'}
- {name: a bundle and a server name, cluster: {certificate-authority: bundle.crt, tls-server-name: signed.localhost}, is: $ACCOUNT default}
- {name: another server name, cluster: {tls-server-name: other.localhost}, is: 'refused: not valid for name'}
- {name: the server's own certificate, cluster: {certificate-authority: signed.crt, tls-server-name: signed.localhost}, is: $ACCOUNT default}
- {name: a host signed by a pinned server's key, cluster: {certificate-authority: signed.crt, tls-server-name: impostor.localhost}, is: 'refused: is not an authority'}
- {name: an authority that has expired, cluster: {certificate-authority: old.crt, tls-server-name: stale.localhost}, is: 'refused: expired at'}
- {name: an authority that has been renewed, cluster: {certificate-authority: old-and-renewed.crt, tls-server-name: stale.localhost}, is: $ACCOUNT default}
- {name: an authority that may not sign, cluster: {certificate-authority: no-signer.crt, tls-server-name: unsigned.localhost}, is: 'refused: is not an authority'}
- {name: an intermediate that may not sign, cluster: {certificate-authority: ca.crt, tls-server-name: unsigned.localhost}, is: 'refused: is not an authority'}
- {name: an authority for clients, cluster: {certificate-authority: for-clients.crt, tls-server-name: misused.localhost}, is: 'refused: is not for servers'}
- {name: an authority with an unknown critical extension, cluster: {certificate-authority: odd.crt, tls-server-name: strange.localhost}, is: 'refused: 1.2.3.4'}
- {name: a chain that is too long, cluster: {certificate-authority: short.crt, tls-server-name: deep.localhost}, is: 'refused: allows no chain this long'}
- {name: an intermediate as the authority, cluster: {certificate-authority: middle.crt, tls-server-name: deep.localhost}, is: $ACCOUNT default}
- {name: a pinned certificate for clients, cluster: {certificate-authority: client.crt, tls-server-name: client.localhost}, is: 'refused: is not for servers'}
- {name: a server that is its own authority, cluster: {certificate-authority: own.crt, tls-server-name: own.localhost}, is: $ACCOUNT default}
- {name: a server on P-521, cluster: {certificate-authority: ca521.crt, tls-server-name: wide.localhost}, is: $ACCOUNT default}

- {name: RSA, user: {token: null, client-certificate: rsa.crt, client-key: rsa-pkcs1.key}, is: rsa default}
- {name: Ed25519, user: {token: null, client-certificate: ed.crt, client-key: ed.key}, is: ed default}
- {name: P-384 as data, user: {token: null, client-certificate-data: 'data:p384.crt', client-key-data: 'data:p384.key'}, is: p384 default}
- {name: P-521, user: {token: null, client-certificate: p521.crt, client-key: p521.key}, is: p521 default}
- {name: P-521 in SEC1, user: {token: null, client-certificate: p521.crt, client-key: p521-sec1.key}, is: p521 default}
- {name: version 1, user: {token: null, client-certificate: v1.crt, client-key: v1.key}, is: v1 default}
- {name: one file for both, user: {token: null, client-certificate: both.pem, client-key: both.pem}, is: p256 default}
- {name: another's key, user: {token: null, client-certificate: p256.crt, client-key: v1.key}, is: 'refused: is not the key of'}
- {name: no key, user: {token: null, client-certificate: p256.crt}, is: 'refused: set client-key'}
- {name: a token file that ends in a line break, files: {token: "$TOKEN\n"}, user: {token: null, tokenFile: token}, is: $ACCOUNT default}
- {name: a token file beside a token, files: {token: $TOKEN}, user: {token: stale, tokenFile: token}, is: $ACCOUNT default}
- {name: a missing token file beside a token, user: {tokenFile: none}, is: $ACCOUNT default}
- {name: a token and a password, user: {username: a, password: hunter2}, is: 'refused: remove one'}
- {name: a wrong token, user: {token: hunter2}, is: 'refused: log in again'}

- {name: acting as someone, user: {token: $ADMIN}, flags: --as Zoë, is: Zoë default}
- {name: acting by the file, user: {token: $ADMIN, as: bob, as-uid: '7', as-user-extra: {example.com/Scope: [a, b]}}, is: bob default}
- {name: the file's groups stay, user: {token: $ADMIN, as: bob, as-groups: ['system:masters']}, flags: --as carol, is: allowed}
- {name: a flag's groups replace them, user: {token: $ADMIN, as: bob, as-groups: ['system:masters']}, flags: --as carol --as-group x, is: carol default}
- {name: groups and no user, user: {token: $ADMIN, as-groups: [x]}, is: 'refused: need a user'}

- {name: a plugin, user: {token: null, exec: {apiVersion: $V1, command: ./plugin, interactiveMode: Never, env: [{name: STATUS, value: '{"token": "$TOKEN"}'}]}}, is: $ACCOUNT default, runs: 1}
- name: a plugin that gives a certificate, and is told of the cluster
  cluster: {extensions: [{name: client.authentication.k8s.io/exec, extension: {audience: shop}}]}
  user: {token: null, exec: {apiVersion: $V1beta1, command: ./plugin, args: ['"audience":"shop"'], provideClusterInfo: true, env: [{name: STATUS, value: $CERTIFICATE}]}}
  is: p256 default
  runs: 1
- {name: a plugin beside a token, user: {exec: {apiVersion: $V1beta1, command: ./plugin}}, is: $ACCOUNT default}
- {name: a plugin with no mode, user: {token: null, exec: {apiVersion: $V1, command: ./plugin}}, is: 'refused: interactiveMode'}
- {name: a plugin that needs a terminal, user: {token: null, exec: {apiVersion: $V1, command: ./plugin, interactiveMode: Always}}, is: 'refused: needs a terminal'}
- {name: a missing plugin, user: {token: null, exec: {apiVersion: $V1beta1, command: none-such, installHint: Get it.}}, is: 'refused: Get it.'}
- {name: a provider that is gone, user: {token: null, auth-provider: {name: gcp}}, is: 'refused: use its exec plugin'}

- {name: SOCKS, cluster: {server: 'https://api.localhost:1', tls-server-name: 127.0.0.1, proxy-url: 'socks5://$PROXY'}, is: $ACCOUNT default}
- {name: SOCKS with a password, cluster: {server: 'https://127.0.0.1:1', proxy-url: 'socks5://me:se@cret@$GUARDED'}, is: $ACCOUNT default}
- {name: CONNECT with a password, cluster: {server: 'https://127.0.0.1:1', proxy-url: 'http://me:se@cret@$GUARDED'}, is: $ACCOUNT default}
- {name: CONNECT with a wrong one, cluster: {proxy-url: 'http://me:hunter2@$GUARDED'}, is: 'refused: its proxy failed'}
- {name: an unknown kind of proxy, cluster: {proxy-url: 'ftp://$PROXY'}, is: 'refused: proxy-url'}
- {name: HTTPS_PROXY, cluster: {server: 'https://api.localhost:1', tls-server-name: 127.0.0.1}, env: {HTTPS_PROXY: $PROXY}, is: $ACCOUNT default}
- {name: HTTPS_PROXY and loopback, env: {HTTPS_PROXY: 'http://127.0.0.1:1'}, is: $ACCOUNT default}
- {name: ALL_PROXY, env: {ALL_PROXY: 'http://127.0.0.1:1'}, is: $ACCOUNT default}
