// Reads what the hub made, and makes what the hub must read.
import * as jose from "jose";

const [sharedSet, sealed, token, secret] = process.argv.slice(2);
const bytes = text => new TextEncoder().encode(text);
const shared = JSON.parse(sharedSet).keys[0];
const key = await jose.importJWK(shared);
const out = {
  decrypted: new TextDecoder().decode((await jose.compactDecrypt(sealed, key)).plaintext),
  subject: (await jose.jwtVerify(token, bytes(secret), { typ: "at+jwt", requiredClaims: ["iss", "aud", "exp", "client_id", "iat", "jti"] })).payload.sub,
  sealed: {},
  tokens: {},
};

const seal = (alg, key) => new jose.CompactEncrypt(bytes("from jose é")).setProtectedHeader({ alg, enc: "A256GCM" }).encrypt(key);
out.sealed[sharedSet] = await seal("A256KW", key);
for (const alg of ["RSA-OAEP-256", "ECDH-ES+A256KW"]) {
  const { publicKey, privateKey } = await jose.generateKeyPair(alg, { extractable: true });
  out.sealed[JSON.stringify({ keys: [await jose.exportJWK(privateKey)] })] = await seal(alg, publicKey);
}
for (const alg of ["RS256", "PS384", "ES256", "ES512", "EdDSA", "Ed25519"]) {
  const { publicKey, privateKey } = await jose.generateKeyPair(alg);
  out.tokens[JSON.stringify({ ...await jose.exportJWK(publicKey), alg })] =
    await new jose.SignJWT({ mercure: { publish: ["*"] } }).setProtectedHeader({ alg }).sign(privateKey);
}
console.log(JSON.stringify(out));
