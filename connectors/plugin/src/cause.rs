//! What a plugin's error points to. The protocol carries nothing but the text of the plugin's own driver.

use datakit_connector::Cause;

/// In lower case. The first that matches counts.
const PHRASES: [(&[&str], Cause); 9] = [
    (&["invalidaccesskeyid", "access key id you provided"], Cause::AccessKey),
    (&["signaturedoesnotmatch", "signature we calculated"], Cause::SecretKey),
    (
        &[
            "password authentication failed",
            "password missing",
            "no password supplied",
            "access denied for user",
            "login failed for",
        ],
        Cause::Login,
    ),
    (&["nosuchbucket", "containernotfound", "no_such_bucket", "bucket does not exist"], Cause::Bucket),
    (&["permanentredirect", "authorizationheadermalformed", "received redirect"], Cause::Region),
    (&["403 forbidden", "401 unauthorized", "accessdenied", "access_denied", "authenticationfailed"], Cause::Denied),
    (&["fatal:  database \"", "fatal: database \"", "unknown database"], Cause::Database),
    (&["does not support tls", "does not support ssl", "invalid peer certificate", "no encryption"], Cause::Tls),
    (
        &[
            "connection refused",
            "failed to lookup address",
            "no such host",
            "resolve host",
            "translate host name",
            "network is unreachable",
            "no route to host",
            "couldn't connect to server",
            "could not connect to server",
            "error sending request",
        ],
        Cause::Address,
    ),
];

pub fn of(message: &str) -> Option<Cause> {
    let message = message.to_lowercase();
    PHRASES.iter().find(|(phrases, _)| phrases.iter().any(|it| message.contains(it))).map(|(_, cause)| *cause)
}
