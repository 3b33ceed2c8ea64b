/* Protects packets with libsrtp, as a sender that shares no code with the gateway.
 *
 * Usage: libsrtp_sender rtp|rtcp|rtcp-clear MASTER_KEY_AND_SALT MKI PACKET...
 * All but the first argument are hex, and so is each line of output. */

#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

static int from_hex(const char *text, unsigned char *out, int room) {
    int length = 0;
    while (length < room && sscanf(text + 2 * length, "%2hhx", &out[length]) == 1)
        length++;
    return length;
}

int main(int argc, char **argv) {
    if (argc < 4)
        return 2;
    unsigned char material[28], mki[8];
    from_hex(argv[2], material, sizeof material);
    srtp_master_key_t key = {material, mki, (unsigned)from_hex(argv[3], mki, sizeof mki)};
    srtp_master_key_t *keys[] = {&key};

    srtp_policy_t policy = {.ssrc.type = ssrc_any_outbound, .keys = keys, .num_master_keys = 1};
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    if (strcmp(argv[1], "rtcp-clear") == 0)
        policy.rtcp.sec_serv = sec_serv_auth;
    srtp_t session;
    if (srtp_init() || srtp_create(&session, &policy))
        return 1;

    for (int n = 4; n < argc; n++) {
        _Alignas(4) unsigned char packet[2048];
        int length = from_hex(argv[n], packet, 1500);
        if (strcmp(argv[1], "rtp") == 0 ? srtp_protect_mki(session, packet, &length, 1, 0)
                                        : srtp_protect_rtcp_mki(session, packet, &length, 1, 0))
            return 1;
        for (int at = 0; at < length; at++)
            printf("%02x", packet[at]);
        putchar('\n');
    }
    return srtp_dealloc(session) != srtp_err_status_ok;
}
