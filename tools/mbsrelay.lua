-- Wireshark dissector for Mission Critical subchannel control and notifications: TS 24.380 8.4 to
-- 8.6, TS 24.581 9.3 to 9.5 and TS 24.582 11.
--
--     wireshark -X lua_script:mbsrelay.lua capture.pcapng
--
-- or copy it to ~/.local/lib/wireshark/plugins. It looks at UDP on every port, and adds to what
-- the other dissectors show. Filter with `mcsub`.

local protocol = Proto("mcsub", "Mission Critical subchannel control")
local udp_payload = Field.new("udp.payload")

local fields = {}
local function define(kind, key, label, ...)
    fields[key] = ProtoField[kind]("mcsub." .. key, label, ...)
end
define("string", "name", "Name")
define("uint8", "subtype", "Subtype", base.DEC, nil, 0x1f)
define("string", "message", "Message")
define("uint32", "ssrc", "SSRC", base.HEX)
define("string", "group", "Group")
define("bytes", "tmgi", "TMGI")
define("bytes", "alternative_tmgi", "Alternative TMGI")
define("bytes", "mbs_session_id", "MBS session ID")
define("bytes", "service_id", "Service ID")
define("string", "mcc", "MCC")
define("string", "mnc", "MNC")
define("string", "source", "Source")
define("string", "destination", "Destination")
define("uint8", "monitoring_state", "Monitoring", base.DEC, { [0] = "Inactive", "Active" })
define("none", "subchannel", "Subchannel")
for _, flow in ipairs({ "audio", "floor", "video", "control", "application" }) do
    define("uint8", flow .. "_m_line", flow:gsub("^.", string.upper) .. " m-line")
end
for _, flow in ipairs({ "media", "floor", "video", "audio", "control" }) do
    define("uint32", flow .. "_port", flow:gsub("^.", string.upper) .. " port")
end
define("uint8", "fec_m_line", "FEC m-line")
define("uint32", "fec_port", "FEC port")
define("uint8", "ip_version", "IP version")
define("uint32", "control_ssrc", "Control SSRC", base.HEX)
define("ipv4", "address", "Address")
define("ipv6", "address6", "Address")
define("uint16", "status", "Status", base.DEC, { [0] = "Emergency", "Imminent peril" })
define("string", "status_changed_by", "Status changed by")
define("uint8", "call_ongoing", "Call ongoing", base.DEC, { [0] = "No", "Yes" })
define("string", "broadcast_alias", "Group broadcast alias")
define("string", "regroup_alias", "Group regroup alias")
define("bytes", "unknown", "Unknown field")
protocol.fields = fields

local malformed = ProtoExpert.new("mcsub.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
protocol.experts = { malformed }

local LTE = { [0] = "Map Group To Bearer", "Unmap Group To Bearer", "Application Paging", "Bearer Announcement" }
local MBS = {
    [0] = "MapGroupToSessionStream", "UnMapGroupFromSessionStream", "MBS Application Paging", "Session Announcement",
}
local NOTIFICATION = { [0] = "Group Dynamic Data Notify" }
local ANNOUNCEMENT = 3

-- A subchannel has m-line numbers, the IP version, ports and an address. A port that is named
-- after an m-line is there only if that line's number is not 0; the main one always is.
local VOICE = { lines = { "audio", "floor" }, fixed = 2, control = "floor", main = "media", others = {} }
local VIDEO = {
    lines = { "video", "audio", "control", "fec" }, fixed = 6, control = "control", main = "video",
    others = { "audio", "fec" },
}
local DATA = { lines = { "application" }, fixed = 2, main = "media", others = {} }

local NAMES = {
    MCMC = { messages = LTE, layout = VOICE },
    MCCP = { messages = LTE, layout = VOICE },
    MCSC = { messages = MBS, layout = VOICE },
    MCV3 = { messages = LTE, layout = VIDEO },
    MCV5 = { messages = MBS, layout = VIDEO },
    MCDM = { messages = LTE, layout = DATA },
    MCNC = { messages = NOTIFICATION },
    MCV4 = { messages = NOTIFICATION },
}

-- Returns the address and main port, or nil and what is wrong.
local function subchannel(value, tree, dialect)
    local layout, lines = dialect.layout, {}
    if value:len() < layout.fixed then return nil, "The subchannel is too short" end
    for index, flow in ipairs(layout.lines) do
        local octet = value(math.floor((index - 1) / 2), 1)
        lines[flow] = octet:bitfield((index - 1) % 2 * 4, 4)
        tree:add(fields[flow .. "_m_line"], octet, lines[flow])
    end
    local version = value(math.ceil(#layout.lines / 2), 1)
    if version:bitfield(0, 4) > 1 then return nil, "The IP version is reserved" end
    local is_ipv6 = version:bitfield(0, 4) == 1
    tree:add(fields.ip_version, version, is_ipv6 and 6 or 4)

    local words = {}
    if (lines[layout.control] or 0) ~= 0 then table.insert(words, layout.control .. "_port") end
    if dialect.messages == MBS then table.insert(words, "control_ssrc") end
    table.insert(words, layout.main .. "_port")
    local main = layout.fixed + 4 * (#words - 1)
    for _, flow in ipairs(layout.others) do
        if lines[flow] ~= 0 then table.insert(words, flow .. "_port") end
    end
    local at, size = layout.fixed + 4 * #words, is_ipv6 and 16 or 4
    if value:len() < at + size then return nil, "The subchannel is too short for its m-lines" end
    for index, key in ipairs(words) do
        tree:add(fields[key], value(layout.fixed + 4 * (index - 1), 4))
    end
    local address = value(at, size)
    tree:add(is_ipv6 and fields.address6 or fields.address, address)
    local host = is_ipv6 and "[" .. tostring(address:ipv6()) .. "]" or tostring(address:ipv4())
    return string.format("%s:%d", host, value(main, 4):uint())
end

-- The coding of an MBS session ID that is not a bare TMGI is a conjecture.
local function bearer(value, tree)
    local length = value:len()
    if length == 3 or length == 6 then tree:add(fields.service_id, value(0, 3)) end
    if length == 6 then
        local digits = value(3, 3):bytes():tohex()
        tree:add(fields.mcc, value(3, 2), (digits:gsub("(.)(.).(.)..", "%2%1%3")))
        tree:add(fields.mnc, value(4, 2), (digits:gsub("..(.).(.)(.)", "%3%2%1"):gsub("F$", "")))
    elseif length == 8 or length == 32 then
        for index, key in ipairs({ "source", "destination" }) do
            local half = value((index - 1) * length / 2, length / 2)
            tree:add(fields[key], half, tostring(length == 8 and half:ipv4() or half:ipv6()))
        end
    end
end

local function key_of(id, length, dialect, subtype, seen)
    if dialect.messages == NOTIFICATION then
        -- The specification gives the group no ID; senders use 5, or 2.
        if id == 2 and length > 1 then return "group" end
        return ({ [0] = "status", "status_changed_by", "call_ongoing", "broadcast_alias", "regroup_alias", "group" })[id]
    elseif id == 1 then
        if dialect.messages == MBS and not seen.mbs_session_id then return "mbs_session_id" end
        return seen.tmgi and "alternative_tmgi" or "tmgi"
    elseif id == 3 then
        -- Up to V13.2.0 this was the group's ID.
        return subtype == ANNOUNCEMENT and "monitoring_state" or "group"
    end
    return ({ [0] = "subchannel", [2] = "group" })[id]
end

local SIZES = { status = 2, call_ongoing = 1, monitoring_state = 1 }

-- Adds to `summary`, and returns what is wrong, if anything is.
local function body(message, at, tree, dialect, subtype, summary)
    local seen = {}
    while at + 4 <= message:len() do
        local id = message(at, 1):uint()
        local head = id < 192 and 2 or 3
        local length = message(at + 1, head - 1):uint()
        if at + head + length > message:len() then return "A field overruns the message" end
        local key = key_of(id, length, dialect, subtype, seen) or "unknown"
        if length < (SIZES[key] or 1) then
            if key ~= "unknown" then return "A field is too short" end
        else
            local value = message(at + head, SIZES[key] or length)
            local item = tree:add(fields[key], value)
            if key == "subchannel" then
                local address, fault = subchannel(value, item, dialect)
                if fault then return fault end
                table.insert(summary, address)
            elseif key == "group" then
                table.insert(summary, (value:string():gsub("%c", "?")))
            elseif id == 1 and dialect.layout then
                bearer(value, item)
            end
        end
        seen[key] = true
        at = at + math.ceil((head + length) / 4) * 4
    end
end

-- The dialect of an APP packet, and where its name is. An announcement may lack the SSRC.
local function identify(message)
    if message(1, 1):uint() ~= 204 then return end
    for _, at in ipairs({ 8, message(0, 1):bitfield(3, 5) == ANNOUNCEMENT and 4 or nil }) do
        local dialect = message:len() >= at + 4 and NAMES[message(at, 4):string()]
        if dialect then return dialect, at end
    end
end

local function split(datagram)
    local messages, at = {}, 0
    while at + 4 <= datagram:len() and datagram(at, 1):bitfield(0, 2) == 2 do
        local length = 4 * (datagram(at + 2, 2):uint() + 1)
        table.insert(messages, datagram(at, math.min(length, datagram:len() - at)))
        at = at + length
    end
    return messages
end

local function show(message, root, dialect, name_at)
    local subtype, name = message(0, 1):bitfield(3, 5), message(name_at, 4)
    local title = dialect.messages[subtype]
    local tree, summary = root:add(protocol, message), { name:string(), title or "Unknown subtype" }
    tree:add(fields.name, name)
    tree:add(fields.subtype, message(0, 1))
    if name_at == 8 then tree:add(fields.ssrc, message(4, 4)) end
    local fault
    if message:len() < 4 * (message(2, 2):uint() + 1) then
        fault = "The message is cut short"
    elseif title then
        tree:add(fields.message, message(0, 1), title)
        local padding = message(0, 1):bitfield(2, 1) == 1 and message(message:len() - 1, 1):uint() or 0
        fault = body(message(0, math.max(message:len() - padding, 1)), name_at + 4, tree, dialect, subtype, summary)
    end
    if fault then
        tree:add_proto_expert_info(malformed, fault)
        table.insert(summary, "[Malformed]")
    end
    return table.concat(summary, " ")
end

function protocol.dissector(_, packet, root)
    local payload, summaries = udp_payload(), {}
    if not payload or payload.len == 0 then return end
    for _, message in ipairs(split(payload.range:tvb())) do
        local dialect, name_at = identify(message)
        if dialect then table.insert(summaries, show(message, root, dialect, name_at)) end
    end
    if #summaries > 0 then
        packet.cols.protocol = "MCSUB"
        packet.cols.info = table.concat(summaries, "; ")
    end
end

-- As a heuristic it would lose datagrams to RTCP's, which moves to the front once it has matched.
register_postdissector(protocol)
